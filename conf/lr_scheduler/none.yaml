# A constant rate.
