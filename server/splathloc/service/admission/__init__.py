"""Who may send, and who may wait. Everything here belongs to one event loop."""
