"""The numerical steps from which solvers are made. Each only proposes a point to certify."""
