"""The five methods that the paper compares against."""
