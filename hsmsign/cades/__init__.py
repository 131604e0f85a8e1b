"""What CAdES adds to CMS: attributes, imprints, levels and evidence records."""
