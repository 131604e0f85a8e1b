"""The jobs that write signatures: sign, extend, cosign, countersign, prepare."""
