"""What every layer needs: arguments, labels, statuses, and the limits of the machine."""
