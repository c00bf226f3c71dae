"""A hierarchy of models as an estimator."""
