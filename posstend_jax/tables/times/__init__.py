"""Times: their spellings, their calendars, and the table's last axis."""
