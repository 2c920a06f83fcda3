"""From a rough pose to a precise one, with its camera and its evidence."""
