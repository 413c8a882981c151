"""`denoise`: message passing, and the refits of an ℓ1 minimiser where that does not suit."""
