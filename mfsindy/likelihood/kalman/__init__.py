"""ODEs: Radau collocation of the law, and a Kalman filter along the fitted path."""
