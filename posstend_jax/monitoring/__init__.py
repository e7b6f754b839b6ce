"""The control chart, the two methods, their calibration and localisation."""
