import java.io.ByteArrayInputStream;
import java.security.MessageDigest;
import java.security.cert.*;
import java.util.*;
import org.bouncycastle.asn1.ASN1Encodable;
import org.bouncycastle.asn1.cms.Attribute;
import org.bouncycastle.asn1.cms.CMSObjectIdentifiers;
import org.bouncycastle.asn1.cms.ContentInfo;
import org.bouncycastle.asn1.ess.SigningCertificateV2;
import org.bouncycastle.asn1.ocsp.OCSPResponse;
import org.bouncycastle.asn1.pkcs.PKCSObjectIdentifiers;
import org.bouncycastle.cert.X509CertificateHolder;
import org.bouncycastle.cert.jcajce.JcaX509CertificateConverter;
import org.bouncycastle.cert.ocsp.BasicOCSPResp;
import org.bouncycastle.cert.ocsp.OCSPResp;
import org.bouncycastle.cms.*;
import org.bouncycastle.cms.jcajce.JcaSimpleSignerInfoVerifierBuilder;
import org.bouncycastle.tsp.TimeStampToken;

/**
 * Verifies every signer, countersignature and signature time-stamp, each up to a root.
 * Arguments: the signature, "1" if content is given, the content, the roots in PEM, and the
 * time in seconds. Returns how many of each it verified.
 */
public class Verify {
    final Set<TrustAnchor> anchors = new HashSet<>();
    final List<X509CertificateHolder> known = new ArrayList<>();
    Date time;
    int signers, countersignatures, timeStamps;

    public static String run(byte[][] args) throws Exception {
        var verify = new Verify();
        var factory = CertificateFactory.getInstance("X.509", "BC");
        for (var root : factory.generateCertificates(new ByteArrayInputStream(args[3]))) {
            verify.anchors.add(new TrustAnchor((X509Certificate) root, null));
        }
        verify.time = new Date(1000 * Long.parseLong(new String(args[4])));
        var signed = new CMSSignedData(args[0]);
        if (args[1].length > 0 && signed.isDetachedSignature()) {
            signed = new CMSSignedData(new CMSProcessableByteArray(args[2]), args[0]);
        } else if (args[1].length > 0) {
            byte[] inside = (byte[]) signed.getSignedContent().getContent();
            require(Arrays.equals(inside, args[2]), "the attached content differs");
        }
        require(signed.getSignedContent() != null, "the content is missing");
        return verify.envelope(signed);
    }

    String envelope(CMSSignedData signed) throws Exception {
        known.addAll(signed.getCertificates().getMatches(null));
        signed.getCRLs().getMatches(null);
        var answers = signed.getOtherRevocationInfo(CMSObjectIdentifiers.id_ri_ocsp_response);
        for (Object answer : answers.getMatches(null)) {
            var response = new OCSPResp(OCSPResponse.getInstance(answer));
            require(response.getResponseObject() instanceof BasicOCSPResp, "no OCSP answer");
        }
        for (SignerInformation signer : signed.getSignerInfos()) {
            signer(signer);
            signers++;
        }
        require(signers > 0, "there is no signer");
        return "signers=" + signers + " countersignatures=" + countersignatures
            + " time-stamps=" + timeStamps;
    }

    void signer(SignerInformation signer) throws Exception {
        var certificate = find(signer.getSID());
        require(signer.verify(verifier(certificate)), "the signature value is wrong");
        require(signer.getSignedAttributes() != null, "there are no signed attributes");
        Attribute binding =
            signer.getSignedAttributes().get(PKCSObjectIdentifiers.id_aa_signingCertificateV2);
        require(binding != null, "signing-certificate-v2 is missing");
        var named = SigningCertificateV2.getInstance(binding.getAttributeValues()[0]).getCerts()[0];
        byte[] hash = digest(named.getHashAlgorithm().getAlgorithm().getId(), certificate.getEncoded());
        require(Arrays.equals(hash, named.getCertHash()), "another certificate is bound");
        path(certificate);
        if (signer.getUnsignedAttributes() != null) {
            var type = PKCSObjectIdentifiers.id_aa_signatureTimeStampToken;
            var attributes = signer.getUnsignedAttributes().getAll(type);
            for (int i = 0; i < attributes.size(); i++) {
                for (ASN1Encodable value : ((Attribute) attributes.get(i)).getAttributeValues()) {
                    timeStamp(new TimeStampToken(ContentInfo.getInstance(value)), signer);
                }
            }
        }
        for (SignerInformation countersigner : signer.getCounterSignatures()) {
            signer(countersigner);
            countersignatures++;
        }
    }

    void timeStamp(TimeStampToken token, SignerInformation signer) throws Exception {
        known.addAll(token.getCertificates().getMatches(null));
        var certificate = find(token.getSID());
        token.validate(verifier(certificate));
        var info = token.getTimeStampInfo();
        byte[] imprint = digest(info.getMessageImprintAlgOID().getId(), signer.getSignature());
        require(Arrays.equals(imprint, info.getMessageImprintDigest()), "the imprint is wrong");
        path(certificate);
        timeStamps++;
    }

    X509CertificateHolder find(SignerId id) {
        return known.stream().filter(id::match).findFirst()
            .orElseThrow(() -> new SecurityException("a signer's certificate is missing"));
    }

    void path(X509CertificateHolder certificate) throws Exception {
        var converter = new JcaX509CertificateConverter().setProvider("BC");
        var all = new ArrayList<X509Certificate>();
        for (var holder : known) {
            all.add(converter.getCertificate(holder));
        }
        var target = new X509CertSelector();
        target.setCertificate(converter.getCertificate(certificate));
        var parameters = new PKIXBuilderParameters(anchors, target);
        parameters.addCertStore(
            CertStore.getInstance("Collection", new CollectionCertStoreParameters(all), "BC"));
        parameters.setRevocationEnabled(false);
        parameters.setDate(time);
        CertPathBuilder.getInstance("PKIX", "BC").build(parameters);
    }

    static SignerInformationVerifier verifier(X509CertificateHolder certificate) throws Exception {
        return new JcaSimpleSignerInfoVerifierBuilder().setProvider("BC").build(certificate);
    }

    static byte[] digest(String oid, byte[] data) throws Exception {
        return MessageDigest.getInstance(oid, "BC").digest(data);
    }

    static void require(boolean condition, String otherwise) {
        if (!condition) {
            throw new SecurityException(otherwise);
        }
    }
}
