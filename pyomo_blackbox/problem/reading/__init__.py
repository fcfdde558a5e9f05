"""From a user's model to axes, black boxes and algebra."""
