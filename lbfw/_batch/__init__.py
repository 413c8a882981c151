"""Many right-hand sides with one A: the job, and the ways of handing it to workers."""
