package message

// Status is a SIP status code.
type Status int

// The statuses that the P-CSCF sends or acts on.
const (
	Trying                    Status = 100
	OK                        Status = 200
	AlternativeService        Status = 380
	BadRequest                Status = 400
	Unauthorized              Status = 401
	Forbidden                 Status = 403
	NotFound                  Status = 404
	RequestTimeout            Status = 408
	BadExtension              Status = 420
	IntervalTooBrief          Status = 423
	TemporarilyUnavailable    Status = 480
	NoSuchCall                Status = 481
	LoopDetected              Status = 482
	TooManyHops               Status = 483
	BusyHere                  Status = 486
	RequestTerminated         Status = 487
	SecurityAgreementRequired Status = 494
	ServerInternalError       Status = 500
	ServiceUnavailable        Status = 503
	ServerTimeout             Status = 504
	VersionNotSupported       Status = 505
	MessageTooLarge           Status = 513
	BusyEverywhere            Status = 600
	Decline                   Status = 603
)

var phrases = map[Status]string{
	Trying:                    "Trying",
	OK:                        "OK",
	AlternativeService:        "Alternative Service",
	BadRequest:                "Bad Request",
	Forbidden:                 "Forbidden",
	NotFound:                  "Not Found",
	RequestTimeout:            "Request Timeout",
	BadExtension:              "Bad Extension",
	TemporarilyUnavailable:    "Temporarily Unavailable",
	NoSuchCall:                "Call/Transaction Does Not Exist",
	TooManyHops:               "Too Many Hops",
	RequestTerminated:         "Request Terminated",
	SecurityAgreementRequired: "Security Agreement Required",
	ServerInternalError:       "Server Internal Error",
	ServiceUnavailable:        "Service Unavailable",
	ServerTimeout:             "Server Time-out",
	VersionNotSupported:       "Version Not Supported",
	MessageTooLarge:           "Message Too Large",
}

// Provisional reports whether s is 1xx.
func (s Status) Provisional() bool { return s/100 == 1 }

// Success reports whether s is 2xx.
func (s Status) Success() bool { return s/100 == 2 }
