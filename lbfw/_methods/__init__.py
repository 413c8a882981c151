"""The algorithms, one a file. None of them declares success: the certificate does."""
