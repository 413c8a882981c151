"""The functions of x, or of D x, that have a prox. `base` says what each must give."""
