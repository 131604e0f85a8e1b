"""A small TLV reader and writer, and the ETSI types that asn1crypto lacks."""
