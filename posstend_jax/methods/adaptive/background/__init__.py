"""The filter that forecasts each count from the past and from the other locations."""
