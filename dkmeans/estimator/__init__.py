"""The Python front door: a scikit-learn estimator over the same jobs as the command line."""
