"""Systems that repeat in time: the type, its drive, and the propagator over one period."""
