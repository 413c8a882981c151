"""`recheck`: a second opinion on a proof, which shares no formula with the solver."""
