"""`detect`: from a method's assessment to alarms, hot-spots and warnings."""
