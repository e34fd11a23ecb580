"""An H.264 camera with a password, by GStreamer's RTSP server. The system's Python runs it: PORT USER PASSWORD."""

import sys

import gi

gi.require_versions({"Gst": "1.0", "GstRtspServer": "1.0"})
from gi.repository import GLib, Gst, GstRtspServer  # noqa: E402

PIPELINE = (
    "videotestsrc is-live=true horizontal-speed=3 ! video/x-raw,width=320,height=240,framerate=10/1,format=I420"
    " ! x264enc tune=zerolatency key-int-max=5 ! rtph264pay name=pay0"
)

Gst.init(None)
if sys.argv[1] == "--check":
    sys.exit(not Gst.parse_launch(PIPELINE))
port, user, password = sys.argv[1:]
server, factory = GstRtspServer.RTSPServer(address="127.0.0.1", service=port), GstRtspServer.RTSPMediaFactory()
factory.set_launch(f"( {PIPELINE} )")
permissions, token, logins = GstRtspServer.RTSPPermissions(), GstRtspServer.RTSPToken(), GstRtspServer.RTSPAuth()
for action in ("access", "construct"):
    permissions.add_permission_for_role("viewer", f"media.factory.{action}", True)
factory.set_permissions(permissions)
token.set_string("media.factory.role", "viewer")
logins.add_basic(GstRtspServer.RTSPAuth.make_basic(user, password), token)
server.set_auth(logins)
server.get_mount_points().add_factory("/live", factory)
server.attach(None)
print("ready", flush=True)
GLib.MainLoop().run()
