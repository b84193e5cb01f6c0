"""One scenario under several controllers: the runs to make, and the answer that they give."""
