"""The same calls over HTTP: the Connect protocol, and Open AR Cloud's GeoPose request."""
