"""What every solver runs inside: the problem, the loop and the certificate."""
