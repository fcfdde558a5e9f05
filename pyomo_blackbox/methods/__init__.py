"""The methods. Each only proposes points; see ``contract``."""
