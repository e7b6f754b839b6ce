"""Mode-n products, weighted Gram matrices and bases."""
