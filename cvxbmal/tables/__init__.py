"""Tables from files and from frames, behind one interface."""
