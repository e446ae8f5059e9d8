package main

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/lab/testphone"
	"github.com/pcscf/pcscf/internal/ops/console"
)

const callHelp = `Place an emergency call as a phone would, and show what passed. It dials a test service unless --live is given.

Exit codes: 0 answered, 1 usage or local error, 3 refused, 4 redirected, 5 no answer, 6 unreachable,
7 not attempted (table H.1), 8 not released, 9 no callback, 10 no location, 130 interrupted.`

func callCommand() *cobra.Command {
	o := testphone.Defaults()
	var admin string
	var format func() (console.Format, error)
	cmd := &cobra.Command{
		Use:   "call",
		Short: "Place a test emergency call as a phone would",
		Long:  callHelp,
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			chosen, err := format()
			if err != nil {
				return err
			}
			if o.CallBackThrough != "" {
				values, _ := peekConfig("") // for PCSCF_ADMIN_LISTEN and PCSCF_ADMIN_TOKEN
				o.PassFor = console.Console{Address: cmp.Or(admin, values.Admin.Listen), Token: values.Admin.Token}.PassFor
			}
			report, err := testphone.Run(cmd.Context(), o)
			if err != nil {
				return err
			}
			write := report.WriteText
			if chosen == console.JSON {
				write = report.WriteJSON
			}
			if err := write(cmd.OutOrStdout()); report.ExitCode == 0 {
				return err
			}
			return exitError(report.ExitCode)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&o.PCSCF, "pcscf", o.PCSCF, "the udp:// or tcp:// `URL` of an access listener")
	flags.StringVar(&o.Source, "source", "", "the phone's `ADDRESS`, by which the network identifies it; a port is optional (default: as routed)")
	flags.StringVar(&o.Service, "service", "", "the `SERVICE`, such as sos.fire; dialled as test.sos.fire without --live (default sos)")
	flags.StringVar(&o.Number, "number", "", "dial these `DIGITS` in place of a service; needs --live")
	flags.BoolVar(&o.Live, "live", false, "place a REAL emergency call")
	flags.StringVar(&o.IMSI, "imsi", o.IMSI, "the `IMSI` to register")
	flags.StringVar(&o.IMEI, "imei", o.IMEI, "the device's `IMEI`")
	flags.StringVar(&o.Cell, "cell", o.Cell, "the `CELL`: as calls lists it, as PLMN,TAC,CELL[,nr], or as a utran-cell-id-3gpp")
	flags.StringVar(&o.Position, "position", "", "send this `LATITUDE,LONGITUDE` as the phone's own position")
	flags.BoolVar(&o.FetchLocation, "fetch-location", false, "fetch the test call's location as its PSAP would; the phone must be in location.test_phones")
	flags.StringVar(&o.LocationTLS.CA, "location-ca", "", "trust this PEM `FILE` for the location server (default: the system's)")
	flags.StringVar(&o.LocationTLS.Cert, "location-cert", "", "show the location server this client certificate `FILE`")
	flags.StringVar(&o.LocationTLS.Key, "location-key", "", "the `FILE` with that certificate's key")
	flags.BoolVar(&o.Anonymous, "anonymous", false, "do not register, as a phone without a SIM")
	flags.BoolVar(&o.GIBA, "giba", o.GIBA, "register again with GIBA after a 420")
	flags.DurationVar(&o.RegisterTimeout, "register-timeout", o.RegisterTimeout, "the emergency registration timer")
	flags.DurationVar(&o.Timeout, "timeout", o.Timeout, "cancel a call that is not answered in this time")
	flags.DurationVar(&o.Hold, "hold", o.Hold, "hang up this long after the answer")
	flags.DurationVar(&o.Callback, "callback", 0, "then wait this long for a callback, and answer it")
	flags.StringVar(&o.CallBackThrough, "call-back-through", "", "place that callback too, as a PSAP would, through the core listener at this `URL`")
	flags.StringVar(&admin, "admin", "", "the admin `ADDRESS:PORT` of that listener's node, which must allow the callback; set PCSCF_ADMIN_TOKEN (default 127.0.0.1:8060)")
	flags.BoolVar(&o.Attachment.CS, "cs-attached", o.Attachment.CS, "table H.1: the phone is attached to the CS domain")
	flags.BoolVar(&o.Attachment.PS, "ps-attached", o.Attachment.PS, "table H.1: the phone is attached to the PS domain")
	flags.BoolVar(&o.Attachment.IMSVoice, "ims-voice", o.Attachment.IMSVoice, "table H.1: the network supports voice over IMS")
	flags.BoolVar(&o.Attachment.IMSEmergency, "ims-emergency", o.Attachment.IMSEmergency, "table H.1: the network supports IMS emergency calls")
	flags.BoolVar(&o.Attachment.Voice, "voice", o.Attachment.Voice, "table H.1: the call has voice; without it, real-time text is offered")
	format = formatFlags(cmd, "table or json")
	return cmd
}
