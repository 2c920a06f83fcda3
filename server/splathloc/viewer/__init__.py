"""One page in the browser that shows a map. It needs the `view` extra."""
