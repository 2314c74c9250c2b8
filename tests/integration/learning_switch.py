"""An ordinary os-ken learning switch, which knows nothing of flowproof."""
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ethernet, packet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


def send_to(switch, port, priority, **match):
    actions = [parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)]
    switch.send_msg(parser.OFPFlowMod(switch, priority=priority, match=parser.OFPMatch(**match),
                                      instructions=[parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]))


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.ports = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def greet(self, event):
        send_to(event.msg.datapath, ofp.OFPP_CONTROLLER, 0)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def learn(self, event):
        switch, in_port = event.msg.datapath, event.msg.match["in_port"]
        frame = packet.Packet(event.msg.data).get_protocol(ethernet.ethernet)
        if not frame.src.startswith("02:00:00:00:"):
            self.logger.error("stray packet from %s", frame.src)
        self.ports[switch.id, frame.src] = in_port
        out_port = self.ports.get((switch.id, frame.dst), ofp.OFPP_FLOOD)
        if out_port != ofp.OFPP_FLOOD:
            send_to(switch, out_port, 1, in_port=in_port, eth_dst=frame.dst)
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, in_port, [parser.OFPActionOutput(out_port)],
                                            event.msg.data))
