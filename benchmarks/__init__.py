"""Speed and accuracy measurements. Run them from the top of the checkout."""
