# A dictionary with no _target_ is a dict of dictionaries, side by side.
defaults:
  - polynomial@polynomial
  - spline@spline
