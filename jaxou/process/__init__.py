"""The general Ornstein-Uhlenbeck process and its observables."""
