"""Private keys that stay where they are: PKCS#11 modules and PIV cards."""
