"""A webhook receiver that checks signatures. Run it as: WEBHOOK_SECRET=whsec_… python3 receiver.py PORT"""

import base64
import hmac
import json
import os
import sys
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

KEY: bytes = base64.b64decode(os.environ["WEBHOOK_SECRET"].removeprefix("whsec_"))
seen: set[str] = set()  # A real receiver keeps these in its database.


def is_genuine(event_id: str, timestamp: str, signatures: str, body: bytes) -> bool:
    digest = hmac.digest(KEY, f"{event_id}.{timestamp}.".encode() + body, "sha256")
    expected = b"v1," + base64.b64encode(digest)
    signed = any(hmac.compare_digest(expected, offered.encode()) for offered in signatures.split())
    return signed and abs(time.time() - int(timestamp)) < 300


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        event_id, timestamp, signatures = (self.headers.get(f"webhook-{n}", "") for n in ("id", "timestamp", "signature"))
        genuine = is_genuine(event_id, timestamp, signatures, body)
        if genuine and event_id not in seen:  # An alert can come twice, under the same id.
            event = json.loads(body)
            print(event["severity"], event["summary"], flush=True)
            seen.add(event_id)
        self.send_response(204 if genuine else 401)
        self.end_headers()


HTTPServer(("127.0.0.1", int(sys.argv[1])), Receiver).serve_forever()
