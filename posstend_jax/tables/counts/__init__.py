"""From rows to a tensor of counts."""
