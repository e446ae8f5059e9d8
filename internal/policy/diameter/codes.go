package diameter

// Vendors and applications.
const (
	Vendor3GPP = 10415
	VendorETSI = 13019

	RxApplication    = 16777236
	RelayApplication = 0xffffffff
)

// Command is a command code.
type Command uint32

// The commands of RFC 6733 and TS 29.214 5.6.
const (
	CapabilitiesExchange Command = 257
	ReAuth               Command = 258
	AA                   Command = 265
	AbortSession         Command = 274
	SessionTermination   Command = 275
	DeviceWatchdog       Command = 280
	DisconnectPeer       Command = 282
)

// AVPs of the base protocol, NASREQ and credit control.
const (
	FramedIPAddress             = 8 | mandatory
	Class                       = 25 | mandatory
	FramedIPv6Prefix            = 97 | mandatory
	HostIPAddress               = 257 | mandatory
	AuthApplicationID           = 258 | mandatory
	AcctApplicationID           = 259 | mandatory
	VendorSpecificApplicationID = 260 | mandatory
	RedirectHostUsage           = 261 | mandatory
	RedirectMaxCacheTime        = 262 | mandatory
	SessionID                   = 263 | mandatory
	OriginHost                  = 264 | mandatory
	SupportedVendorID           = 265 | mandatory
	VendorID                    = 266 | mandatory
	ResultCode                  = 268 | mandatory
	ProductName                 = Attribute(269)
	DisconnectCause             = 273 | mandatory
	AuthRequestType             = 274 | mandatory
	OriginStateID               = 278 | mandatory
	FailedAVP                   = 279 | mandatory
	DestinationRealm            = 283 | mandatory
	ProxyInfo                   = 284 | mandatory
	ReAuthRequestType           = 285 | mandatory
	RedirectHost                = 292 | mandatory
	DestinationHost             = 293 | mandatory
	TerminationCause            = 295 | mandatory
	OriginRealm                 = 296 | mandatory
	ExperimentalResult          = 297 | mandatory
	ExperimentalResultCode      = 298 | mandatory
	SubscriptionID              = 443 | mandatory
	SubscriptionIDData          = 444 | mandatory
	SubscriptionIDType          = 450 | mandatory
	UserEquipmentInfo           = Attribute(458)
	UserEquipmentInfoType       = Attribute(459)
	UserEquipmentInfoValue      = Attribute(460)
	UserEquipmentInfoExtension  = Attribute(653)
	UserEquipmentInfoIMEISV     = Attribute(654)
	UserEquipmentInfoIMEI       = Attribute(658)
)

// AVPs of Rx (TS 29.214 5.3 and 5.4).
const (
	SGSNMCCMNC                = 18 | tgpp
	UserLocationInfoTime      = 2812 | tgpp
	UserLocationInfo          = 22 | tgpp
	ReservationPriority       = 458 | etsi
	AbortCause                = 500 | tgpp | mandatory
	AFApplicationIdentifier   = 504 | tgpp | mandatory
	FlowDescription           = 507 | tgpp | mandatory
	FlowNumber                = 509 | tgpp | mandatory
	FlowStatus                = 511 | tgpp | mandatory
	FlowUsage                 = 512 | tgpp | mandatory
	SpecificAction            = 513 | tgpp | mandatory
	MaxRequestedBandwidthDL   = 515 | tgpp | mandatory
	MaxRequestedBandwidthUL   = 516 | tgpp | mandatory
	MediaComponentDescription = 517 | tgpp | mandatory
	Flows                     = 510 | tgpp | mandatory
	MediaComponentNumber      = 518 | tgpp | mandatory
	MediaSubComponent         = 519 | tgpp | mandatory
	MediaType                 = 520 | tgpp | mandatory
	RRBandwidth               = 521 | tgpp | mandatory
	RSBandwidth               = 522 | tgpp | mandatory
	SIPForkingIndication      = 523 | tgpp | mandatory
	CodecData                 = 524 | tgpp | mandatory
	ServiceURN                = 525 | tgpp | mandatory
	RxRequestType             = 533 | tgpp
	RequiredAccessInfo        = 536 | tgpp
	AFRequestedData           = 551 | tgpp
	SupportedFeatures         = 628 | tgpp
	FeatureListID             = 629 | tgpp
	FeatureList               = 630 | tgpp
	IPCANType                 = 1027 | tgpp | mandatory
	RATType                   = 1032 | tgpp
	NetLocAccessSupport       = 2824 | tgpp
)

// Values of enumerated AVPs.
const (
	EndUserE164 = 0 // Subscription-Id-Type
	EndUserIMSI = 1
	EndUserNAI  = 3

	IMEISV = 0 // User-Equipment-Info-Type

	Rebooting = 0 // Disconnect-Cause
	Logout    = 1 // Termination-Cause

	EPCLevelIdentities = 1 // AF-Requested-Data

	LossOfBearer              = 2 // Specific-Action
	ReleaseOfBearer           = 4
	FailedResourcesAllocation = 9
	AccessNetworkInfoReport   = 12
	AccessNetworkInfoFailure  = 14
	PLMNChange                = 16

	FeaturesToRel10 = 0x13 // Feature-List 1
	FeatureNetLoc   = 0x20
	FeaturePLMNInfo = 0x80000
)

// Result is a Result-Code, or a 3GPP Experimental-Result-Code.
type Result uint32

// The results of RFC 6733 7.1 and TS 29.214 5.5.
const (
	Success                  Result = 2001
	CommandUnsupported       Result = 3001
	UnableToDeliver          Result = 3002
	TooBusy                  Result = 3004
	RedirectIndication       Result = 3006
	ApplicationUnsupported   Result = 3007
	InvalidHeaderBits        Result = 3008
	AVPUnsupported           Result = 5001
	UnknownSessionID         Result = 5002
	InvalidAVPValue          Result = 5004
	MissingAVP               Result = 5005
	NoCommonApplication      Result = 5010
	UnsupportedVersion       Result = 5011
	UnableToComply           Result = 5012
	InvalidAVPLength         Result = 5014
	InvalidMessageLength     Result = 5015
	IPCANSessionNotAvailable Result = 5065
)

// OK reports whether the result is of the success class.
func (r Result) OK() bool { return r/1000 == 2 }

// Permanent reports whether the same request would fail again.
func (r Result) Permanent() bool { return r/1000 == 5 }
