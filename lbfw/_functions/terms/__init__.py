"""The terms h(D x). `base` says what each must give."""
