"""The bundled configs, installed so that `rollfolio run NAME` finds them."""
