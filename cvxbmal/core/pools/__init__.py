"""Where rows live, and the scans over them. A new kind of storage belongs here."""
