"""A stand-in for a pager: prints each notification that Alertmanager posts. `python pager.py HOST PORT [FILE]`."""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer


class Pager(BaseHTTPRequestHandler):
    def do_POST(self):
        notification = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        for alert in notification.get("alerts", []):
            texts = alert["annotations"]
            lines = [texts[key] for key in ("summary", "description", "next_steps", "runbook_url") if key in texts]
            print(f"[{alert['status'].upper()}]", "\n  ".join(lines), flush=True)
        for path in sys.argv[3:]:
            with open(path, "a") as file:
                print(json.dumps(notification), file=file)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"ok")

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    HTTPServer((sys.argv[1], int(sys.argv[2])), Pager).serve_forever()
