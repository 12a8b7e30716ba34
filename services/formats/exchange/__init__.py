"""The encodings that series leave in. CSV and GML also read back."""
