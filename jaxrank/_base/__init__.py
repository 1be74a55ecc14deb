"""What every layer stands on: pytrees, devices, public paths and messages."""
