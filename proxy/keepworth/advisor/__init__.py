"""Works out, from a sample of waits, which change of settings would have saved most."""
