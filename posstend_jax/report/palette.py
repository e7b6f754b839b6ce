"""The colours that the page and the plots share."""

INK = "#1c2733"
MUTED = "#5b6877"
RULE = "#dde3ea"
ALARM = "#c2321f"
EXPECTED = "#2b6ca8"
BAND = "#d5e5f4"
BASELINE = "#f1f3f6"
EVENT = "#fbdcd3"
MISSING = "#ffffff"

# Scores are coloured in classes, so that one huge score does not wash out the others.
SCORE_EDGES = (-3, -2, 2, 3, 5)
SCORE_COLOURS = ("#4f8fc4", "#b9d5ea", "#e9ecef", "#fbd3a5", "#ee8a4c", "#b92b1b")
