"""The questions put to calibrated economies. Nothing here knows a particular model."""
