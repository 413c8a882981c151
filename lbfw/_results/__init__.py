"""The certificate, and the results that carry it."""
