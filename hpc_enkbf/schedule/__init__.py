"""When things happen: the outputs that are asked for, and the steps that lead to them."""
