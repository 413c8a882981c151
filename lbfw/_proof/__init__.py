"""The certificate, which alone decides success, and the repairs that a dual vector may need."""
