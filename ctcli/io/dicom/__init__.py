"""DICOM: finding series, decoding them, and writing derived images."""
