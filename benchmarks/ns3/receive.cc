// Lets ns-3's 802.11n physical layer decide which packets of simultaneous transmissions arrive.
// ns3_reception.py builds this program and talks to it.
//
// Each line of input describes the n transmissions of one slot on one band:
//
//     seed  noise_figure_db  floor_dbm  packet_bytes  n  (scheme packets)*n  snr_db*(n*n)
//
// Entry (i, j) of snr_db is the power of sender i at receiver j, in dB above the noise. The answer
// is a line with the packets that each receiver got from its own sender. It depends on no earlier
// line, so one process can serve any number of episodes.

#include "ns3/constant-position-mobility-model.h"
#include "ns3/double.h"
#include "ns3/ht-phy.h"
#include "ns3/interference-helper.h"
#include "ns3/propagation-delay-model.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/rng-seed-manager.h"
#include "ns3/simulator.h"
#include "ns3/table-based-error-rate-model.h"
#include "ns3/threshold-preamble-detection-model.h"
#include "ns3/wifi-psdu.h"
#include "ns3/yans-wifi-channel.h"
#include "ns3/yans-wifi-phy.h"

#include <algorithm>
#include <cmath>
#include <iostream>
#include <map>
#include <vector>

using namespace ns3;

constexpr int OVERHEAD_BYTES = 34;     // a packet's delimiter, QoS header and checksum
constexpr int MAX_FRAME_BYTES = 65535; // beyond this, ns-3 miscounts without an error
constexpr double UNHEARD_DB = 500;     // a loss at which ns-3 skips the signal
const double THERMAL_NOISE_DBM = 10 * std::log10(1.3803e-23 * 290 * 20e6) + 30; // as in ns-3

// A sender and its receiver.
struct Link
{
    Ptr<YansWifiPhy> sender;
    Ptr<YansWifiPhy> receiver;
    Mac48Address address = Mac48Address::Allocate();
    int scheme = 0;
    int unsent = 0;
    int received = 0;

    // Send the packets as one aggregate frame (A-MPDU), or as several if they do not fit in one.
    void Send(int packetBytes)
    {
        int count = std::min(unsent, MAX_FRAME_BYTES / (packetBytes + 3)); // 3 for the padding
        WifiMacHeader header(WIFI_MAC_QOSDATA);
        header.SetAddr2(address);
        auto packet = Create<WifiMpdu>(Create<Packet>(packetBytes - OVERHEAD_BYTES), header);
        auto frame = Create<WifiPsdu>(std::vector<Ptr<WifiMpdu>>(count, packet));

        WifiTxVector format;
        format.SetMode(HtPhy::GetHtMcs(scheme));
        format.SetPreambleType(WIFI_PREAMBLE_HT_MF);
        format.SetChannelWidth(20);
        format.SetGuardInterval(800);
        format.SetTxPowerLevel(0);
        format.SetAggregation(count > 1);
        sender->Send(frame, format);

        unsent -= count;
        if (unsent > 0)
        {
            Time duration = WifiPhy::CalculateTxDuration(frame, format, WIFI_PHY_BAND_5GHZ);
            Simulator::Schedule(duration + sender->GetSifs(), &Link::Send, this, packetBytes);
        }
    }

    // ns-3 calls this with an empty `intact` for each packet, and with a full one for the frame.
    void Receive(Ptr<const WifiPsdu> frame, RxSignalInfo, WifiTxVector, std::vector<bool> intact)
    {
        if (!intact.empty() && frame->GetHeader(0).GetAddr2() == address)
        {
            received += std::count(intact.begin(), intact.end(), true);
        }
    }
};

// Links that share a channel. The radios have no MAC, and the losses between them are given.
struct Band
{
    Ptr<YansWifiChannel> channel = CreateObject<YansWifiChannel>();
    Ptr<MatrixPropagationLossModel> losses = CreateObject<MatrixPropagationLossModel>();
    Ptr<PreambleDetectionModel> detection = CreateObject<ThresholdPreambleDetectionModel>();
    std::vector<Link> links;

    explicit Band(int size)
        : links(size)
    {
        losses->SetDefaultLoss(UNHEARD_DB);
        channel->SetPropagationLossModel(losses);
        channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
        for (Link& link : links)
        {
            link.sender = NewRadio();
            link.receiver = NewRadio();
            link.receiver->SetReceiveOkCallback(MakeCallback(&Link::Receive, &link));
        }
    }

    // These are the parts that ns-3's YansWifiPhyHelper installs by default.
    Ptr<YansWifiPhy> NewRadio()
    {
        auto radio = CreateObject<YansWifiPhy>();
        radio->SetInterferenceHelper(CreateObject<InterferenceHelper>());
        radio->SetErrorRateModel(CreateObject<TableBasedErrorRateModel>());
        radio->SetPreambleDetectionModel(detection);
        radio->SetMobility(CreateObject<ConstantPositionMobilityModel>());
        radio->SetChannel(channel);
        radio->SetOperatingChannel({36, 20, WIFI_PHY_BAND_5GHZ, 0});
        radio->ConfigureStandard(WIFI_STANDARD_80211n);
        radio->SetTxPowerStart(0); // dBm, so that a received power is minus the loss
        radio->SetTxPowerEnd(0);
        return radio;
    }
};

int
main()
{
    std::map<int, Band> bands; // by their number of links, since making a radio is slow
    uint64_t seed;
    double noiseFigureDb, floorDbm;
    int packetBytes, size;
    while (std::cin >> seed >> noiseFigureDb >> floorDbm >> packetBytes >> size)
    {
        Band& band = bands.try_emplace(size, size).first->second;
        band.detection->SetAttribute("MinimumRssi", DoubleValue(floorDbm));
        RngSeedManager::SetRun(seed);
        int64_t stream = 0;
        for (Link& link : band.links)
        {
            std::cin >> link.scheme >> link.unsent;
            link.received = 0;
            link.receiver->SetRxNoiseFigure(noiseFigureDb);
            stream += link.receiver->AssignStreams(stream); // restarts its draws from the seed
            Simulator::Schedule(MilliSeconds(1), &Link::Send, &link, packetBytes);
        }
        for (Link& from : band.links)
        {
            for (Link& to : band.links)
            {
                double snrDb;
                std::cin >> snrDb;
                double loss = -(THERMAL_NOISE_DBM + noiseFigureDb + snrDb);
                bool bothWays = false;
                band.losses->SetLoss(from.sender->GetMobility(),
                                     to.receiver->GetMobility(),
                                     loss,
                                     bothWays);
            }
        }
        Simulator::Run();
        for (Link& link : band.links)
        {
            std::cout << link.received << ' ';
        }
        std::cout << std::endl;
    }
    Simulator::Destroy();
}
