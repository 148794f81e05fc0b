"""Where each filter can run, and under which conditions its error bound is guaranteed."""
