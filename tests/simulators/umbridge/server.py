"""A real UM-Bridge server, on a listening socket that it inherits."""

import os
import socket
import sys
import time

import umbridge
from aiohttp import web


class Plane(umbridge.Model):
    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [1, 2]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (a,), z = parameters
        match config.get("Trouble") if a < 0 else None:
            case "raise":
                raise ArithmeticError("singular")
            case "nan":
                a = float("nan")
            case "hang":
                time.sleep(600)
            case "dawdle":
                time.sleep(1)
            case "die":
                os._exit(1)
        return [[a * config.get("scale", 1)], z]


if __name__ == "__main__":
    # serve_models would listen on all interfaces.
    run_app, listener = web.run_app, socket.socket(fileno=int(sys.argv[1]))
    web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
    threads = int(os.environ.get("MODEL_THREADS", 4))
    umbridge.serve_models([Plane(name) for name in sys.argv[2:]], max_workers=threads)
