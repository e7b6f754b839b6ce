"""Locations and categories: their spellings, their order, and the totals among them."""
