"""Several cameras on one body: their calibration files, and which images belong together."""
