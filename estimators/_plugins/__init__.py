"""How any estimator, built in or not, is found, called and checked."""
