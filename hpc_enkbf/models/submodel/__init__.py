"""The part of a model that lies on one subdomain."""
