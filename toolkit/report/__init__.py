"""The files that `analyze` leaves: result, beat table, annotations and a web page."""
